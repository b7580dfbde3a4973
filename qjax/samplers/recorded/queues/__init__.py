"""Stations at which a recorded log still hides the order of service, or the servers at work."""
