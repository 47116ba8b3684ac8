// RESP, spelled out: for commands to send, and for replies to compare with.
#pragma once

#include <string>
#include <string_view>

#include "support/process.hpp"

namespace nearside::test {

std::string bulk(std::string_view text);
std::string integer(long long number);
std::string array(const Strings& encoded);
std::string encode(const Strings& command);

}  // namespace nearside::test
