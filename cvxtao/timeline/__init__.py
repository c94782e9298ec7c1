"""The slots that a call is about: their data, their actions, and the model of a whole pass."""
