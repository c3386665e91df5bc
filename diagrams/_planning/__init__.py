"""From a flattened diagram to programs: lists of calls on one flat array, in data-flow order."""
