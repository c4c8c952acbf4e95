"""Step-size rules, one short file each. A rule's file is named after it."""
