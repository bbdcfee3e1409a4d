"""Table files as people save them, in and out. Nothing here unpickles."""
