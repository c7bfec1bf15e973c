"""Fine-tuning: a fitted model, carried over to another recording and trained on."""
