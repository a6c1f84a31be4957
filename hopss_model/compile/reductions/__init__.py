"""Problems that are written out as other problems before they are read."""
