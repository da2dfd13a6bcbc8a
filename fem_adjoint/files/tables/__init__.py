"""Tables as people save them, read correctly or refused with the cause."""
