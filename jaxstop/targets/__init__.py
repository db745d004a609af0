"""The targets: the quantities that can be estimated, such as a mean or a quantile."""
