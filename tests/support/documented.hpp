// Random commands, built from a server's own COMMAND DOCS, with right and wrong arguments.
#pragma once

#include <map>
#include <random>

#include "support/servers.hpp"

namespace nearside::test {

class DocumentedCommands {
 public:
  // Those that the filter accepts, by their name in the table's spelling.
  DocumentedCommands(const Redis& server, unsigned seed,
                     const std::function<bool(const std::string&)>& is_wanted);

  // The data that the commands are about, and for each key the reads that show all of it.
  const Strings& setup() const { return setup_; }
  const std::map<std::string, Strings>& reads() const { return reads_; }

  struct Argument {
    std::string name;
    std::string type;
    std::string token;
    bool is_optional = false;
    bool is_multiple = false;
    std::vector<Argument> parts = {};
  };

  struct Command {
    std::string name;
    std::string key;         // of its own type
    bool is_random = false;  // two servers with the same data may differ in its outcome
    std::vector<Argument> arguments = {};
  };

  const std::vector<Command>& all() const { return commands_; }
  Strings build(const Command& command);

 private:
  void add(const std::string& name, std::string_view docs, Conn& server);
  void write(const Argument& argument, const Command& command, Strings& out);
  std::string value_for(const Argument& argument, const Command& command);
  void damage(Strings& command, std::size_t first);
  std::size_t below(std::size_t limit) { return random_() % limit; }
  std::string one_of(const Strings& choices) { return choices[below(choices.size())]; }

  std::mt19937 random_;
  std::function<bool(const std::string&)> is_wanted_;
  Strings setup_;
  std::map<std::string, Strings> reads_;
  std::vector<Command> commands_;
  std::size_t count_ = 1;  // of each list in the command that is being built
};

}  // namespace nearside::test
