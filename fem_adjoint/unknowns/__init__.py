"""What m is: numbers, regions, blocks, fields and values per source."""
