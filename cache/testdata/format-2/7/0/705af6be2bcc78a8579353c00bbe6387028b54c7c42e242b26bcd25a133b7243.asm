adopted
