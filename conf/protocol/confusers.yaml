# Three classes, with 2S1 and ZSU234 to be rejected.
name: confusers
