// Command postern runs, checks and explains a policy.
package main

import "github.com/postern/postern"

func main() { postern.Main() }
