"""One participant graph and one group graph for each study."""
