#include "cli/command.h"

int main(int argc, char** argv) { return diskport::run_command_line(argc, argv); }
