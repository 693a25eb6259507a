module example.com/postern-embed

go 1.26.0

require (
	github.com/emersion/go-smtp v0.26.0
	github.com/postern/postern v0.0.0
)

// A module of your own needs no replace: it requires a release of Postern.
replace github.com/postern/postern => ../..
