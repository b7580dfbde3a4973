"""From text to exact stamps, and between a user's clock and a log's."""
