"""The rules on the slots of a timeline: as constraints for a search, and as a check."""
