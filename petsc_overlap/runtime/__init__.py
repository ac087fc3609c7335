"""What every layer needs: errors, ranks, Vecs, options and their files, progress, memory."""
