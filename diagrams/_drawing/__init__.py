"""Pictures and listings of a diagram. Pictures use Sugiyama's layered graph layout."""
