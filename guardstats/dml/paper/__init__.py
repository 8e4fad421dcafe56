"""The procedure as published, and the correction of its V̂."""
