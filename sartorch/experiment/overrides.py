"""Rewriting a command line as users type it into one that Hydra's grammar takes."""

import os
import re
from pathlib import Path

STAGES = ("prescreener", "discriminator", "classifier")  #: of a cascade, each a Hydra group

_MULTIRUN_FLAGS = ("-m", "--multirun")
_FOLDER_FLAGS = ("--config-dir", "-cd")
_PATH_KEYS = (
    "data.root",
    "data.chips",
    "data.clutter",
    "data.cache",
    "trainer.checkpoints",
    "hydra.run.dir",
    "hydra.sweep.dir",
    "pretrained.file",
    "network.file",
    "logger.save_dir",
    "detector.start",
    "detector.backbone_file",
    "prescreener.detector.backbone_file",
    "discriminator.network.file",
    "classifier.network.file",
    "prescreener.detector.start",
    "discriminator.pretrained.file",
    "classifier.pretrained.file",
)


def for_hydra(words: list[str]) -> list[str]:
    """Return the words with their paths quoted, and ``-m`` first: Hydra takes no flag among the overrides."""
    words = _joined_flags(words)
    flags = [word for word in words if word in _MULTIRUN_FLAGS]
    others = [_quote_paths(word, multirun=bool(flags)) for word in words if word not in _MULTIRUN_FLAGS]
    return flags + sorted(map(_allow_stage_keys, others), key=lambda word: not word.startswith(_FOLDER_FLAGS))


def _joined_flags(words: list[str]) -> list[str]:
    """Join ``--config-dir DIR`` into one word, so that it can be moved to the front."""
    remaining = iter(words)
    return [f"{word}={next(remaining, '')}" if word in _FOLDER_FLAGS else word for word in remaining]


def _allow_stage_keys(word: str) -> str:
    """Let Hydra add a stage's key. Its experiment is composed, and the key checked, only when the job starts."""
    return f"++{word}" if word.startswith(tuple(f"{stage}." for stage in STAGES)) else word


def _quote_paths(word: str, multirun: bool) -> str:
    """Quote the path that a word gives, since Hydra takes spaces, commas, brackets and accents only in quotes."""
    key, _, value = word.partition("=")
    gives_path = key.lstrip("+") in _PATH_KEYS and value not in ("", "null")
    if not gives_path or value.startswith(("'", '"')):
        return word
    # In a sweep, commas part the folders to sweep over, unless the whole is a folder's name.
    several = multirun and key.startswith("data.") and not Path(value).exists()
    paths = value.split(",") if several else [value]
    quoted = [_quoted(os.path.expanduser(path)) for path in paths]  # noqa: PTH111
    return f"{key}={','.join(quoted)}"


def _quoted(text: str) -> str:
    """Quote text for Hydra. A backslash escapes only before a quote, so it is doubled only there and at the end."""
    text = re.sub(r"(\\+)(?='|$)", r"\1\1", text)
    text = text.replace("'", r"\'")
    return f"'{text}'"
