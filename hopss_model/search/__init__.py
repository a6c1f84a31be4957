"""All that looks for an answer and its witnesses. None of it is trusted."""
