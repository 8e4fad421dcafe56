"""From hundreds of candidate columns to a few more terms of an ordinary study."""
