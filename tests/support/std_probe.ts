// Loads only where JSR can be reached.
import "@std/assert";
import "@std/async";
import "@std/testing/mock";
