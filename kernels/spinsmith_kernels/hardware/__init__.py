"""What a scanner's gradient system can play. Internal."""
