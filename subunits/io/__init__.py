"""Labs' files in; the run folder, the saved format and its migrations."""
