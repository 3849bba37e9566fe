"""The functions and classes of `import adaptor` that run a study from Python, or report on it."""
