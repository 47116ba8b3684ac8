#include "support/encoding.hpp"

namespace nearside::test {

std::string bulk(std::string_view text) {
  return ('$' + std::to_string(text.size()) + "\r\n").append(text) + "\r\n";
}

std::string integer(long long number) {
  return ':' + std::to_string(number) + "\r\n";
}

std::string array(const Strings& encoded) {
  std::string bytes = '*' + std::to_string(encoded.size()) + "\r\n";
  for (const std::string& element : encoded) bytes += element;
  return bytes;
}

std::string encode(const Strings& command) {
  std::string bytes = '*' + std::to_string(command.size()) + "\r\n";
  for (const std::string& word : command) bytes += bulk(word);
  return bytes;
}

}  // namespace nearside::test
