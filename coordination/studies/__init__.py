"""One module or package per kind of study; ``coordination.study.STUDIES`` lists them."""
