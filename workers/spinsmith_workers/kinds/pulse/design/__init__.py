"""The kind `pulse-design`: multiband RF pulses of least power or shortest duration."""
