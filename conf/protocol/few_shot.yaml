# k seeded training chips a class.
name: few_shot
k: 5
repeats: 10
