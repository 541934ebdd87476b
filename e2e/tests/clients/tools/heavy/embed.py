"""Loads a model by name, and prints its embeddings of two sentences as JSON."""

import json
import sys

import torch
from transformers import AutoModel, AutoTokenizer

tokenizer = AutoTokenizer.from_pretrained(sys.argv[1])
model = AutoModel.from_pretrained(sys.argv[1])
tokens = tokenizer(["Fifty replicas, one download.", "The hub is down."], padding=True, return_tensors="pt")
with torch.no_grad():
    print(json.dumps(model(**tokens).last_hidden_state.mean(dim=1).tolist()))
