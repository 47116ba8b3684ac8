#include "seeds/command.hpp"

#include <CLI/CLI.hpp>
#include <absl/strings/str_split.h>
#include <fmt/format.h>

#include "nearside/base/text.hpp"

namespace nearside::seeds {
namespace {

using namespace std::chrono_literals;

struct Options {
  std::uint64_t seed = 1;
  double seconds = 0;
  std::string clients;
  std::string faults;
  std::vector<double> trace;
  bool shrinks = false;
  bool keeps_going = false;
  bool tallies = false;
};

double seconds_of(Time time) {
  return std::chrono::duration<double>(time - sim::World::beginning).count();
}

std::string line_of(const Remark& remark) {
  return fmt::format("{:11.6f} {}\n", seconds_of(remark.time), remark.text);
}

Strings promises_broken_in(const Plan& plan) {
  Strings promises;
  for (const Finding& finding : simulate(plan).broken)
    promises.push_back(finding.what.substr(0, finding.what.find_first_of(":,")));
  return promises;
}

// Nothing if none is left out.
std::string option_for(std::string_view name, const auto& parts, const auto& all) {
  if (parts.size() == all.size()) return {};
  std::vector<std::size_t> numbers;
  numbers.reserve(parts.size());
  for (const auto& part : parts) numbers.push_back(part.number);
  return fmt::format(" {} {}{}", name, fmt::join(numbers, ","), numbers.empty() ? "none" : "");
}

void keep_only(auto& parts, const std::string& list, std::string_view kind) {
  if (list.empty()) return;
  for (const std::string& word : list == "none" ? Strings() : Strings(absl::StrSplit(list, ','))) {
    if (const auto number = parse_integer(word); !number || *number >= std::ssize(parts))
      throw std::runtime_error(fmt::format(
          "--{0}: this seed has {1} {0}, numbered from 0, and no '{2}'", kind, parts.size(), word));
  }
  std::erase_if(parts, [&](const auto& part) {
    return !has_text(',' + list + ',', fmt::format(",{},", part.number));
  });
}

// Tries to do without each half, then each quarter, and so on.
void shrink_list(Plan& plan, auto Plan::* list, const std::string& promise) {
  for (auto size = std::ssize(plan.*list); size > 0; size = size > 1 ? (size + 1) / 2 : 0) {
    for (auto end = std::ssize(plan.*list); end > 0; end -= size) {
      Plan less = plan;
      const auto first = (less.*list).begin();
      (less.*list).erase(first + std::max<std::ptrdiff_t>(end - size, 0), first + end);
      if (std::ranges::count(promises_broken_in(less), promise) > 0) plan = std::move(less);
    }
  }
}

class Campaign {
 public:
  Campaign(const Options& options, std::ostream& out) : options_(options), out_(out) {}

  int run() {
    for (std::uint64_t seed = options_.seed; runs_ == 0 || elapsed() < options_.seconds; ++seed) {
      if (!try_seed(seed) && !options_.keeps_going) break;
    }
    if (options_.tallies) {
      for (const auto& [name, count] : all_.tally) out_ << fmt::format("{:>12} {}\n", count, name);
    }
    out_ << fmt::format(
        "{} of {} seeds kept all promises: {} operations and {} faults in {} "
        "simulated seconds, at {:.0f} operations a second\n",
        runs_ - failures_, runs_, all_.operations, all_.faults, all_.length / 1s,
        static_cast<double>(all_.operations) / elapsed());
    return failures_ == 0 ? 0 : 1;
  }

 private:
  double elapsed() const {
    return std::chrono::duration<double>(real_machine.uptime() - began_).count();
  }

  bool try_seed(std::uint64_t seed) {
    Plan plan(seed);
    keep_only(plan.clients, options_.clients, "clients");
    keep_only(plan.faults, options_.faults, "faults");
    out_ << "seed " << seed << '\n' << std::flush;  // before it runs, in case it crashes
    if (!options_.trace.empty()) out_ << plan.describe();
    const Result result = simulate(plan, options_.trace.empty() ? Detail::none : Detail::bytes);
    for (const Remark& remark : result.remarks) {
      const double time = seconds_of(remark.time);
      if (time >= options_.trace[0] && time <= options_.trace[1]) out_ << line_of(remark);
    }
    out_ << fmt::format("digest {:016x}\n", result.digest);
    ++runs_;
    all_.operations += result.operations;
    all_.faults += result.faults;
    all_.length += result.length;
    for (const auto& [name, count] : result.tally) all_.tally[name] += count;
    if (result.broken.empty()) return true;
    ++failures_;
    out_ << (options_.keeps_going || !options_.trace.empty()
                 ? fmt::format("seed {} breaks a promise. {}\n", seed, result.broken[0].what)
                 : explain(options_.shrinks ? shrink(plan) : plan));
    return false;
  }

  const Options& options_;
  std::ostream& out_;
  Time began_ = real_machine.uptime();
  Result all_;
  std::size_t runs_ = 0;
  std::size_t failures_ = 0;
};

}  // namespace

Plan shrink(Plan plan) {
  const Strings promises = promises_broken_in(plan);
  if (promises.empty()) return plan;
  shrink_list(plan, &Plan::faults, promises[0]);
  shrink_list(plan, &Plan::clients, promises[0]);
  return plan;
}

// The run is the same each time, so only now is it worth taking notes.
std::string explain(const Plan& plan) {
  const Result result = simulate(plan, Detail::commands);
  if (result.broken.empty()) return "it does not break a promise a second time\n";
  const auto& [what, event, excuse] = result.broken[0];
  std::deque<std::string> lines;
  std::size_t lines_after = 0;
  for (const Remark& remark : result.remarks) {
    const bool is_related = remark.key.empty() ? !has_text(remark.text, " hears ")
                                               : has_text(remark.key + ' ', event.key + ' ');
    if (!is_related) continue;
    if (remark.time > event.ended && ++lines_after > 3) break;
    lines.push_back(line_of(remark));
    if (lines.size() > 24) lines.pop_front();
  }
  const Plan whole(plan.seed);
  const double end = seconds_of(event.ended);
  return fmt::format(
      "seed {} breaks a promise. {}\nkey '{}', via {}, from {:.6f} to {:.6f}; {} findings in "
      "all\n{}{}"
      "again: scripts/simulate --seed {}{}{} --trace {:.3f} {:.3f}\n",
      plan.seed, what, event.key, event.via, std::max(0.0, seconds_of(event.began)), end,
      result.broken.size(), plan.describe(), fmt::join(lines, ""), plan.seed,
      option_for("--clients", plan.clients, whole.clients),
      option_for("--faults", plan.faults, whole.faults), std::max(0.0, end - 0.05), end + 0.001);
}

int run_command(const Strings& arguments, std::ostream& out) {
  Options options;
  const CLI::Validator is_list(
      [](const std::string& text) {
        const bool is_fine =
            text == "none" || text.find_first_not_of("0123456789,") == std::string::npos;
        return is_fine ? "" : "give numbers with commas between them, or none";
      },
      "LIST");
  const CLI::Validator is_number(
      [](const std::string& text) {
        return text.find_first_not_of("0123456789.") == std::string::npos
                   ? ""
                   : "give a number of 0 or more";
      },
      "");
  CLI::App app("Runs Nearside on a simulated network, disk and clock, and checks its promises.",
               "scripts/simulate");
  app.add_option("--seed", options.seed, "The first seed; 1 if left out")->check(is_number);
  app.add_option("--seconds", options.seconds, "Go on to further seeds for this long")
      ->check(is_number);
  app.add_flag("--keep-going", options.keeps_going, "Name each seed that fails, and go on");
  app.add_flag("--shrink", options.shrinks, "Find the fewest clients and faults that still fail");
  app.add_option("--clients", options.clients, "Run only these clients, such as 0,3 or none")
      ->check(is_list);
  app.add_option("--faults", options.faults, "Run only these faults, such as 2,5 or none")
      ->check(is_list);
  app.add_option("--trace", options.trace, "Print all that is sent between two simulated seconds")
      ->expected(2)
      ->check(is_number);
  app.add_flag("--tally", options.tallies,
               "Count the faults, the clients' deeds, and the sidecars' figures");
  try {
    app.parse(Strings(arguments.rbegin(), arguments.rend()));
    if (!options.trace.empty() && options.trace[0] > options.trace[1])
      throw std::runtime_error("--trace: give the earlier time first");
    if (sim::server_version().empty())
      throw std::runtime_error("there is no redis-server on the PATH");
    return Campaign(options, out).run();
  } catch (const CLI::ParseError& error) {
    return app.exit(error, out, out) == 0 ? 0 : 2;
  } catch (const std::runtime_error& error) {
    out << error.what() << '\n';
    return 2;
  }
}

}  // namespace nearside::seeds
