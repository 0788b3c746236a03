#pragma once

#include <string>
#include <vector>

namespace covey::cli {

// Runs the command that `words` give, the program's name first. Returns its
// exit code.
int Run(std::vector<std::string> words);

}  // namespace covey::cli
