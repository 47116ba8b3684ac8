#include "nearside/broker/message.hpp"

#include <algorithm>
#include <array>
#include <climits>

#include <absl/strings/escaping.h>
#include <nlohmann/json.hpp>

#include "nearside/base/text.hpp"

namespace nearside::broker {
namespace {

using nlohmann::json;

constexpr int version = 1;
constexpr std::array<std::string_view, 4> selectors{"key", "tag", "prefix", "pattern"};

// Parsing happens on the loop. NATS and Kafka take 1 MB by default.
constexpr std::size_t largest = 256 << 10;
constexpr std::size_t usual_size = 32 << 10;

json encode_arg(const std::string& arg) {
  if (std::ranges::all_of(arg, [](unsigned char c) { return c >= ' ' && c <= '~'; })) return arg;
  return {{"base64", absl::Base64Escape(arg)}};
}

std::string decode_arg(const json& arg) {
  if (arg.is_string()) return arg.get<std::string>();
  const auto encoded = arg.find("base64");
  std::string bytes;
  if (encoded == arg.end() || !encoded->is_string() ||
      !absl::Base64Unescape(encoded->get<std::string>(), &bytes)) {
    throw BadMessage(R"(an argument is neither a string nor {"base64": "..."})");
  }
  return bytes;
}

// Null counts as left out.
const json* find(const json& object, const char* name) {
  const auto found = object.find(name);
  return found == object.end() || found->is_null() ? nullptr : &*found;
}

}  // namespace

std::optional<Selector> parse_selector(std::string_view word) {
  const auto found =
      std::ranges::find_if(selectors, [&](std::string_view name) { return is_word(word, name); });
  if (found == selectors.end()) return std::nullopt;
  return static_cast<Selector>(found - selectors.begin());
}

std::vector<std::string> encode(const Message& message) {
  json object{{"v", version}, {"kind", selectors[static_cast<std::size_t>(message.selector)]}};
  if (!message.origin.empty()) object["origin"] = message.origin;
  if (message.database) object["db"] = *message.database;

  std::vector<std::string> texts;
  for (auto arg = message.args.begin(); arg != message.args.end();) {
    json& args = object["args"] = json::array();
    for (std::size_t size = 0; arg != message.args.end(); ++arg) {
      size += arg->size() + 16;
      if (size > usual_size && !args.empty()) break;
      args.push_back(encode_arg(*arg));
    }
    if (texts.emplace_back(object.dump()).size() > largest)
      throw BadMessage("an argument does not fit a message of 256 KiB");
  }
  return texts;
}

Message decode(std::string_view text) {
  if (text.size() > largest) throw BadMessage("it is larger than 256 KiB");
  const json object = json::parse(text, nullptr, false);
  if (!object.is_object()) throw BadMessage("it is not a JSON object");
  if (const json* its = find(object, "v"); its == nullptr || !its->is_number() || *its != version)
    throw BadMessage("'v' is not 1");

  Message message;
  const json* kind = find(object, "kind");
  const auto selector = kind != nullptr && kind->is_string()
                            ? parse_selector(kind->get<std::string>())
                            : std::nullopt;
  if (!selector) throw BadMessage("'kind' is not key, tag, prefix or pattern");
  message.selector = *selector;

  if (const json* origin = find(object, "origin")) {
    if (!origin->is_string()) throw BadMessage("'origin' is not a string");
    message.origin = origin->get<std::string>();
  }
  if (const json* database = find(object, "db")) {
    if (!database->is_number_unsigned() || database->get<std::uint64_t>() > INT_MAX)
      throw BadMessage("'db' is not a database number");
    message.database = database->get<int>();
  }

  const json* args = find(object, "args");
  if (args == nullptr || !args->is_array() || args->empty())
    throw BadMessage("'args' is not a list of at least one argument");
  for (const json& arg : *args) {
    if (message.args.emplace_back(decode_arg(arg)).empty() && message.selector != Selector::key)
      throw BadMessage("a tag, prefix or pattern is empty");
  }
  return message;
}

}  // namespace nearside::broker
