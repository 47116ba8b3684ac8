#include "nearside/base/version.hpp"

namespace nearside {

std::string_view version() {
  return NEARSIDE_VERSION;
}

}  // namespace nearside
