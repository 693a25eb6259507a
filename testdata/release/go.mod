module example.com/release

go 1.26.0
