"""What is wrong with the input, found before anything is translated."""
