// Runs a transaction whose keys span slots as one transaction for each slot.
//
// The parts run one after another, in the order of their first commands, and stop at one that
// fails. So a job's data is stored before its ID reaches a queue, if the client wrote it that way.
#include <map>

#include <fmt/ranges.h>

#include "merge.hpp"
#include "nearside/resp/reader.hpp"
#include "nearside/resp/writer.hpp"
#include "split.hpp"
#include "transaction.hpp"

namespace nearside::core {
namespace {

using upstream::no_slot;

class Plan {
 public:
  Plan(const HeldTransaction& whole, const PlannedSplits& splits) : flags_(whole.flags) {
    // A command without a key stays with the one before it.
    const auto has_slot = [](upstream::Slot slot) { return slot >= 0; };
    const auto first = std::ranges::find_if(whole.slots, has_slot);
    upstream::Slot latest = first != whole.slots.end() ? *first : no_slot;

    resp::Reader reader(whole.bytes);
    auto planned = splits.begin();
    for (std::size_t i = 0; i < whole.slots.size(); ++i) {
      const std::string request(reader.next_value());
      const SplitCommand split = whole.slots[i] == several_slots
                                     ? *planned++
                                     : SplitCommand{{{request, {whole.slots[i]}}}, {}};
      commands_.push_back({{}, split.merge});
      if (whole.slots[i] == no_slot && is_caching(request)) {
        caching_.emplace_back(i, request);
        for (std::size_t part = 0; part < parts_.size(); ++part)
          add(part, i, request, no_slot, whole.shapes[i]);
        commands_.back().merge = merge_same;
        continue;
      }
      for (const Piece& piece : split.pieces) {
        if (has_slot(piece.target.slot)) latest = piece.target.slot;
        add(part_for(latest), i, piece.request, latest, whole.shapes[i]);
      }
    }
  }

  const std::vector<HeldTransaction>& parts() const { return parts_; }

  void merge(const Replies& replies, Buffer& out) const {
    const auto failed = std::ranges::find_if(replies, resp::is_error);
    if (failed != replies.end()) {
      out.append(describe_failure(static_cast<std::size_t>(failed - replies.begin()), *failed));
      return;
    }
    std::vector<resp::Reader> results(replies.begin(), replies.end());
    for (resp::Reader& reader : results) reader.next();
    resp::write_array(out, commands_.size());
    for (const Command& command : commands_) {
      Replies its;
      for (const std::size_t part : command.parts) its.emplace_back(results[part].next_value());
      command.merge ? command.merge(its, out) : out.append(its[0]);
    }
  }

 private:
  struct Command {
    std::vector<std::size_t> parts;  // that have a piece of it
    Merge merge;                     // empty if there is one piece
  };

  static bool is_caching(const std::string& request) {
    return command::classify(resp::split_request(request), request).spec->name == "client|caching";
  }

  void add(std::size_t part, std::size_t command, std::string_view request, upstream::Slot slot,
           resp::Shape shape) {
    parts_[part].add(request, slot, shape, flags_);
    commands_[command].parts.push_back(part);
  }

  std::size_t part_for(upstream::Slot slot) {
    const auto [found, is_new] = part_of_slot_.try_emplace(slot, parts_.size());
    if (is_new) {
      parts_.emplace_back();
      for (const auto& [command, request] : caching_)
        add(found->second, command, request, no_slot, resp::Shape::plain);
    }
    return found->second;
  }

  // EXECABORT would tell the client that nothing has run.
  std::string describe_failure(std::size_t failed, const std::string& error) const {
    if (failed == 0 || (flags_ & changes) == 0) return error;
    const auto commands_in = [&](std::size_t from, std::size_t to) {
      constexpr std::size_t most_named = 100;
      std::vector<std::string> numbers;
      for (std::size_t i = 0; i < commands_.size() && numbers.size() <= most_named; ++i) {
        if (std::ranges::any_of(commands_[i].parts,
                                [&](std::size_t part) { return part >= from && part < to; }))
          numbers.push_back(numbers.size() < most_named ? std::to_string(i + 1) : "...");
      }
      return fmt::format("{}", fmt::join(numbers, ", "));
    };
    return resp::error(fmt::format(
        "ERR nearside: only {} of the transaction's {} parts ran, with commands {}. The next, for "
        "slot {}, with commands {}, failed: {}",
        failed, parts_.size(), commands_in(0, failed), parts_[failed].slot,
        commands_in(failed, failed + 1), resp::text_of(error)));
  }

  static constexpr command::Flags changes = command::flag::writes | command::flag::opaque;

  command::Flags flags_;
  std::vector<std::pair<std::size_t, std::string>>
      caching_;  // a CLIENT CACHING holds in every part
  std::vector<HeldTransaction> parts_;
  std::map<upstream::Slot, std::size_t> part_of_slot_;
  std::vector<Command> commands_;
};

}  // namespace

Step split_transaction(Router& router, Client& client, const HeldTransaction& transaction) {
  const auto plan = std::make_shared<const Plan>(
      transaction, client.session().of_transaction().get<PlannedSplits>());
  const bool writes = (transaction.flags & (command::flag::writes | command::flag::opaque)) != 0;
  return split_into(
      plan->parts().size(),
      [&router, &client, plan](std::size_t part) {
        return send_transaction(router, client, plan->parts()[part]);
      },
      writes ? Pace::in_turn : Pace::together, client, std::bind_front(&Plan::merge, plan));
}

}  // namespace nearside::core
