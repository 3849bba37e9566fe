"""Pure statistics: numbers in, a result with a reason out."""
