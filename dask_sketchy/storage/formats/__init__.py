"""One module for each file format, and what they share: locations, catalogues, codecs and CF decoding."""
