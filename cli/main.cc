#include "cli/command_line.h"

int main(int argc, char** argv) { return covey::cli::Run({argv, argv + argc}); }
