#include <iostream>

#include "seeds/command.hpp"

int main(int count, char** words) try {
  return nearside::seeds::run_command({words + 1, words + count}, std::cout);
} catch (const std::exception& error) {
  std::cerr << error.what() << '\n';
  return 2;
}
