"""The checks and pictures of a finished pulse, which this family's reports share."""
