"""Weight updates. An update's file is named after it."""
