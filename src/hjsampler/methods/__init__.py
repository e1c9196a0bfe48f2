"""The methods. Each keeps its stage 1, its backward step and its training in one file or folder."""
