experiment: recognizer
