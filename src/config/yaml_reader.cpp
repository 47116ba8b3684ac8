#include "yaml_reader.hpp"

#include <algorithm>
#include <map>
#include <numeric>
#include <sstream>

#include <fmt/format.h>
#include <yaml-cpp/eventhandler.h>

#include "checks.hpp"
#include "nearside/base/text.hpp"
#include "nearside/config/error.hpp"

namespace nearside::config {
namespace {

std::size_t edit_distance(std::string_view from, std::string_view to) {
  std::vector<std::size_t> row(to.size() + 1);
  std::iota(row.begin(), row.end(), 0);
  for (const char c : from) {
    std::size_t diagonal = row[0]++;
    for (std::size_t i = 1; i < row.size(); ++i) {
      const std::size_t replaced = diagonal + (to_lower(c) == to[i - 1] ? 0 : 1);
      diagonal = row[i];
      row[i] = std::min({replaced, row[i] + 1, row[i - 1] + 1});
    }
  }
  return row.back();
}

std::string_view last_part(std::string_view name) {
  return name.substr(name.rfind('.') + 1);
}

template <typename Target>
std::string unknown(std::string_view name, std::span<const Field<Target>> fields,
                    std::string_view extra) {
  std::set<std::string_view> known{extra};
  for (const auto& field : fields) {
    known.insert({field.name, field.name.substr(0, field.name.rfind('.'))});
  }
  // A right name in the wrong section is as near as a small typo.
  const std::string_view nearest = std::ranges::min(known, {}, [&](std::string_view candidate) {
    return std::min(edit_distance(name, candidate),
                    2 + edit_distance(last_part(name), last_part(candidate)));
  });
  // In "{password:secret}" the missing space makes the secret part of the name.
  const std::size_t colon = name.find_first_of(":= ");
  const std::string shown = printable(name.substr(0, colon));
  if (colon != std::string_view::npos) {
    return fmt::format("expected a colon and a space after '{}'", shown);
  }
  return fmt::format("unknown setting '{}'; the nearest known name is '{}'", shown, nearest);
}

class Ignorer final : public YAML::EventHandler {
  using Mark = const YAML::Mark&;
  using Text = const std::string&;
  void OnDocumentStart(Mark) override {}
  void OnDocumentEnd() override {}
  void OnNull(Mark, YAML::anchor_t) override {}
  void OnAlias(Mark, YAML::anchor_t) override {}
  void OnScalar(Mark, Text, YAML::anchor_t, Text) override {}
  void OnSequenceStart(Mark, Text, YAML::anchor_t, YAML::EmitterStyle::value) override {}
  void OnSequenceEnd() override {}
  void OnMapStart(Mark, Text, YAML::anchor_t, YAML::EmitterStyle::value) override {}
  void OnMapEnd() override {}
};

// On some malformed text, yaml-cpp 0.7 finds empty documents without end.
bool ends(const std::string& text) {
  std::istringstream input(text);
  YAML::Parser parser(input);
  Ignorer handler;
  for (int documents = 0; documents < 100; ++documents) {
    if (!parser.HandleNextDocument(handler)) return true;
  }
  return false;
}

// Such a quote would silently become part of a prefix or a password.
bool has_curly_quote(const YAML::Node& node) {
  static constexpr std::array<std::string_view, 3> quotes{"\u201c", "\u2018", "\u201e"};
  return node.IsScalar() && node.Tag() == "?" &&
         std::ranges::any_of(quotes, [&](auto quote) { return node.Scalar().starts_with(quote); });
}

constexpr std::string_view curly_quote = "the value starts with a curly quote; use straight quotes";

}  // namespace

void YamlReader::fail(const YAML::Mark& mark, std::string_view message) const {
  if (!show_lines_ || mark.is_null()) throw Error(fmt::format("{}: {}", origin_, message));
  throw Error(fmt::format("{}, line {}: {}", origin_, mark.line + 1, message));
}

YAML::Node YamlReader::parse(std::string text) const {
  if (text.find('\n') == std::string::npos) std::ranges::replace(text, '\r', '\n');
  if (const std::size_t at = text.find(":\u00a0"); at != std::string::npos) {
    YAML::Mark mark;
    mark.line = static_cast<int>(std::ranges::count(text.substr(0, at), '\n'));
    fail(mark, "a no-break space follows the colon; use an ordinary one");
  }
  std::vector<YAML::Node> documents;
  try {
    if (!ends(text))
      fail(YAML::Mark::null_mark(), "not valid YAML: a comma or a bracket is out of place");
    documents = YAML::LoadAll(text);
  } catch (const YAML::Exception& error) {
    const bool has_tabs = text.find("\n\t") != std::string::npos;
    fail(error.mark, fmt::format("not valid YAML: {}{}", printable(error.msg),
                                 has_tabs ? " (indent with spaces, not tabs)" : ""));
  }
  std::erase_if(documents, [](const YAML::Node& document) { return document.IsNull(); });
  if (documents.size() > 1) fail(documents[1].Mark(), "a second YAML document starts here");
  return documents.empty() ? YAML::Node() : documents[0];
}

void YamlReader::read_document(const YAML::Node& root) {
  if (root.IsNull()) return;
  if (!root.IsMap()) fail(root.Mark(), "expected settings, as lines of 'name: value'");
  read_section("", root);
}

std::string YamlReader::name_in(const YAML::Node& key) const {
  if (!key.IsScalar()) fail(key.Mark(), "expected the name of a setting");
  return key.Scalar();
}

void YamlReader::warn(const std::optional<std::string>& doubt) const {
  if (doubt) warnings_.push_back(fmt::format("{}: {}", origin_, *doubt));
}

// NOLINTBEGIN(misc-no-recursion): it ends at the depth of the longest known name, or at `deepest`
// A mapping with YAML's merge key "<<" worked in, which yaml-cpp leaves to its user.
YAML::Node YamlReader::merged(const YAML::Node& mapping, int depth) const {
  constexpr int deepest = 8;
  if (!mapping.IsMap() || !mapping["<<"]) return mapping;
  if (depth == deepest) fail(mapping.Mark(), "merge keys (<<) are nested too deeply");
  YAML::Node result(YAML::NodeType::Map);
  std::vector<YAML::Node> bases;
  for (const auto& item : mapping) {
    if (name_in(item.first) != "<<") {
      result.force_insert(item.first, item.second);
    } else if (item.second.IsSequence()) {
      for (const YAML::Node& base : item.second) bases.push_back(base);
    } else {
      bases.push_back(item.second);
    }
  }
  for (const YAML::Node& base : bases) {
    if (!base.IsMap()) fail(base.Mark(), "<< needs a mapping, as in '<<: *name'");
    for (const auto& item : merged(base, depth + 1)) {
      if (!std::as_const(result)[name_in(item.first)]) result.force_insert(item.first, item.second);
    }
  }
  return result;
}

void YamlReader::read_section(const std::string& prefix, const YAML::Node& section) {
  for (const auto& item : merged(section)) {
    read_setting(prefix + name_in(item.first), item.second, item.first.Mark());
  }
}

void YamlReader::read_setting(const std::string& name, const YAML::Node& value,
                              const YAML::Mark& mark) {
  if (const std::string labels = "telemetry.labels"; name.starts_with(labels + '.')) {
    YAML::Node one;
    one[name.substr(labels.size() + 1)] = value;
    seen_.erase(labels);
    read_setting(labels, one, mark);
    return;
  }
  const auto fields = settings_fields();
  const auto field = std::ranges::find(fields, name, &Field<Settings>::name);
  if (field == fields.end() && name != "rules") {
    const auto inside = [&](const auto& other) { return other.name.starts_with(name + '.'); };
    if (std::ranges::none_of(fields, inside)) fail(mark, unknown(name, fields, "rules"));
    if (!value.IsMap() && !value.IsNull()) {
      fail(mark, fmt::format("'{}' is a section; it holds settings such as '{}'", name,
                             std::ranges::find_if(fields, inside)->name));
    }
    read_section(name + '.', value);
    return;
  }
  if (value.IsNull()) return;
  // A secret and the file that holds it are one setting.
  const bool is_file_of_secret = name != "rules" && !field->write;
  const std::string setting = is_file_of_secret ? name.substr(0, name.rfind("_file")) : name;
  if (!seen_.insert(setting).second) fail(mark, fmt::format("'{}' is set twice", setting));
  if (name == "rules") {
    read_rules(value, mark);
    return;
  }
  const auto doubt = value.IsScalar() ? doubt_setting(name, value.Scalar()) : std::nullopt;
  try {
    if (has_curly_quote(value)) throw Error(std::string(curly_quote));
    field->read(settings_, merged(value));
  } catch (const Error& error) {
    fail(mark, fmt::format("{}: {}{}", name, error.what(), doubt ? " (" + *doubt + ")" : ""));
  }
  warn(doubt);
}
// NOLINTEND(misc-no-recursion)

void YamlReader::read_rules(const YAML::Node& list, const YAML::Mark& mark) {
  if (!list.IsSequence()) fail(mark, "rules: expected a list whose items start with '- prefix:'");
  // In sorted order, every prefix comes after the shorter ones that it inherits from.
  std::map<std::string, YAML::Node> by_prefix;
  for (const YAML::Node& item : list) {
    if (!item.IsMap()) fail(item.Mark(), "rules: expected an item that starts with 'prefix:'");
    const YAML::Node mapping = merged(item);
    const YAML::Node prefix = mapping["prefix"];
    if (!prefix) {
      Rule scratch;
      read_rule(scratch, mapping);  // a misspelt "prefix" is reported as such
      fail(item.Mark(), "this rule has no prefix; \"\" stands for every key");
    }
    if (!prefix.IsScalar() && !prefix.IsNull()) fail(prefix.Mark(), "prefix: put it in quotes");
    if (has_curly_quote(prefix)) fail(prefix.Mark(), fmt::format("prefix: {}", curly_quote));
    if (!by_prefix.emplace(prefix.Scalar(), mapping).second) {
      fail(item.Mark(), fmt::format("a second rule for '{}'", printable(prefix.Scalar())));
    }
  }
  settings_.rules = Rules(base_rule_);
  for (const auto& [prefix, mapping] : by_prefix) read_rule(settings_.rules.add(prefix), mapping);
}

void YamlReader::read_rule(Rule& rule, const YAML::Node& mapping) const {
  std::set<std::string> seen;
  for (const auto& item : mapping) {
    const std::string name = name_in(item.first);
    const YAML::Mark mark = item.first.Mark();
    if (!seen.insert(name).second) fail(mark, fmt::format("'{}' is set twice in a rule", name));
    if (name.ends_with("prefix") && item.second.IsScalar())
      warn(doubt_prefix(name, item.second.Scalar()));
    if (name == "prefix") continue;
    const auto fields = rule_fields();
    const auto field = std::ranges::find(fields, name, &Field<Rule>::name);
    if (field == fields.end()) fail(mark, "in a rule: " + unknown(name, fields, "prefix"));
    try {
      if (!item.second.IsNull()) field->read(rule, merged(item.second));
    } catch (const Error& error) {
      fail(mark, fmt::format("{}: {}", name, error.what()));
    }
  }
  const auto sets = [&](const char* name) { return mapping[name] && !mapping[name].IsNull(); };
  const bool is_strict = rule.consistency == Consistency::strict;
  if (!sets("bloom") && (!rule.cache || is_strict)) rule.bloom = {};
  if (!sets("warm") && !rule.cache) rule.warm = false;
  if (rule.bloom.enabled && is_strict) fail(mapping.Mark(), "bloom cannot answer strict reads");
  if (rule.warm && !rule.cache) fail(mapping.Mark(), "warm needs cache: true");
}

}  // namespace nearside::config
