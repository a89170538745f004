// Package layout tests the shape of the source tree: the size of each package, its
// opening comment, and the direction of its imports.
package layout
