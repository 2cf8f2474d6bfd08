"""Series as plain arithmetic on numbered slots, for exports and for single points."""
