#define CATCH_CONFIG_RUNNER
#include "support/catch.hpp"

int main(int count, char** args) {
  return Catch::Session().run(count, args);
}
