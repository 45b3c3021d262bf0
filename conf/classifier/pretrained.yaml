experiment: pretrained
views: {plain: null}  # that member is for targets too faint for a prescreener
committee: {gated: false}
recognizer: {parts: 0.0}
