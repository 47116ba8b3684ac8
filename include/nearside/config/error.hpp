// A setting that cannot be used. The message names the cause and never quotes a secret.
#pragma once

#include <stdexcept>

namespace nearside::config {

class Error : public std::runtime_error {
 public:
  using std::runtime_error::runtime_error;
};

}  // namespace nearside::config
