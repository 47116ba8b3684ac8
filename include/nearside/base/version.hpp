// The release, as in "0.1.0".
#pragma once

#include <string_view>

namespace nearside {

std::string_view version();

}  // namespace nearside
