#include "nearside/store/disk_tier.hpp"

#include "nearside/base/log.hpp"
#include "nearside/cache/table_growth.hpp"
#include "nearside/codec/envelope.hpp"

namespace nearside::store {
namespace {

std::string name_at(std::uint64_t position) {
  return "disk tier 1 at " + std::to_string(position);
}

}  // namespace

DiskTier::DiskTier(net::Loop& loop, const config::Settings& settings, const Allowances& allowances,
                   Restore restore)
    : loop_(loop),
      settings_(settings),
      allowances_(allowances),
      ring_size_(settings.disk.max_size),
      restore_(std::move(restore)),
      flusher_([this] { flush(); }),
      worker_(loop) {
  try {
    file_ = std::make_shared<File>(
        File::lock(loop.runtime().disk(), settings.disk.directory, "tier.v1"));
    file_->truncate(0);
  } catch (const std::runtime_error& error) {
    if (std::string_view(error.what()).ends_with("by another process")) throw;
    log::error(std::string("the disk tier is off: ") + error.what());
    file_.reset();
  }
}

std::size_t DiskTier::most_entries() const {
  constexpr std::size_t entry_size = 128;  // when the table has just doubled
  return std::min(std::max<std::size_t>(settings_.cache.max_memory / 256, 65'536),
                  allowances_.small_index() / entry_size);
}

std::size_t DiskTier::memory() const {
  return index_.capacity() * (sizeof(decltype(index_)::value_type) + 1) +
         order_.size() * sizeof(Spilled) + unwritten_bytes_ + bytes_being_read_;
}

// If the disk cannot keep up, entries are simply lost.
void DiskTier::spill(const cache::Entry& entry) {
  if (!is_on() || unwritten_bytes_ > 2 * allowances_.buffer()) return;
  const cache::Key key = entry.key();
  std::string record =
      codec::pack({key.command, entry.is_nil ? 1 : 0, key.name, key.variant, entry.value()});
  const std::size_t size = frame_head_size + record.size() + codec::most_overhead;
  if (size > ring_size_ / 2) return;
  if (head_ % ring_size_ + size > ring_size_) head_ += ring_size_ - head_ % ring_size_;

  const std::size_t most = most_entries();
  for (; !order_.empty() &&
         (order_.front().position + ring_size_ < head_ + size || order_.size() >= most);
       order_.pop_front()) {
    const auto oldest = index_.find(order_.front().name_hash);
    if (oldest != index_.end() && oldest->second.position == order_.front().position)
      index_.erase(oldest);
  }
  cache::grow_by_size_alone(index_);
  index_[key.name_hash] = {
      head_,    key.full_hash(), entry.filled, entry.expires(), static_cast<std::uint32_t>(size),
      key.scope};
  order_.push_back({head_, key.name_hash});
  unwritten_bytes_ += record.size();
  unwritten_.emplace_back(std::exchange(head_, head_ + size), std::move(record));
  loop_.defer(flusher_);
}

void DiskTier::flush() {
  if (unwritten_.empty() || !is_on()) return;
  std::size_t bytes = 0;
  for (const auto& [position, record] : unwritten_) bytes += record.size();
  worker_.post(
      [file = file_, ring = ring_size_, keys = settings_.encryption.all(),
       records = std::exchange(unwritten_, {})] {
        for (const auto& [position, record] : records)
          file->write(position % ring, frame(codec::seal(name_at(position), record,
                                                         config::Compression::none, keys)));
      },
      [this, bytes](const std::string& error) {
        unwritten_bytes_ -= bytes;
        turn_off(error);
      });
}

const DiskTier::Place* DiskTier::find(std::uint64_t name_hash) const {
  const auto found = index_.find(name_hash);
  if (found == index_.end()) return nullptr;
  const auto cleared = cleared_.find(found->second.scope);
  const std::uint64_t floor =
      std::max(all_cleared_, cleared == cleared_.end() ? 0 : cleared->second);
  return found->second.position >= floor ? &found->second : nullptr;
}

bool DiskTier::has(std::string_view name, cache::Scope scope) const {
  const Place* place = find(hash_bytes(name));
  return place != nullptr && place->scope == scope;
}

// The worker keeps order, so the read comes after the entry's write and before any that reuses its
// place.
bool DiskTier::fetch(const cache::Key& key, Time now, net::Task& task) {
  const Place* place = find(key.name_hash);
  if (place == nullptr || place->full_hash != key.full_hash() || now >= place->expires)
    return false;
  if (bytes_being_read_ > allowances_.buffer() && !readers_.contains(place->position)) return false;
  const auto [readers, is_first] = readers_.try_emplace(place->position);
  readers->second.add(task);
  if (!is_first) return true;

  flush();
  bytes_being_read_ += place->size;
  const auto record = std::make_shared<std::string>();
  worker_.post(
      [file = file_, ring = ring_size_, keys = settings_.encryption.all(), at = *place, record] {
        const std::string bytes = file->read(at.position % ring, at.size);
        const auto size = parse_frame_head(std::string_view(bytes).substr(0, frame_head_size));
        if (!size) throw codec::Unreadable("an entry is damaged");
        *record =
            codec::open(name_at(at.position),
                        std::string_view(bytes).substr(frame_head_size, *size), keys, at.size);
      },
      [this, name_hash = key.name_hash, position = place->position, size = place->size,
       record](const std::string& error) {
        bytes_being_read_ -= size;
        turn_off(error);
        on_read(name_hash, position, *record);
      });
  return true;
}

// The key may have changed while it was being read.
void DiskTier::on_read(std::uint64_t name_hash, std::uint64_t position, std::string_view bytes) {
  loop_.wake(readers_.extract(position).mapped());
  const Place* found = find(name_hash);
  if (found == nullptr || found->position != position) return;
  const Place place = *found;
  index_.erase(name_hash);
  codec::Record record(bytes);
  const auto command = static_cast<std::uint16_t>(record.number());
  const bool is_nil = record.number() != 0;
  const cache::Key key{place.scope, command, record.bytes(), record.bytes()};
  restore_(key, {record.bytes(), place.filled, place.expires, settings_.rules.index_for(key.name),
                 is_nil});
}

void DiskTier::clear(std::optional<cache::Scope> scope) {
  constexpr std::size_t most_scopes = 4096;
  if (scope && cleared_.size() < most_scopes) {
    cleared_[*scope] = head_;
  } else {
    all_cleared_ = head_;
    cleared_.clear();
  }
}

void DiskTier::turn_off(const std::string& error) {
  if (error.empty() || !is_on()) return;
  log::error("the disk tier is off: " + error);
  file_.reset();
  index_ = {};
  order_.clear();
  for (const auto& [position, record] : std::exchange(unwritten_, {}))
    unwritten_bytes_ -= record.size();
}

}  // namespace nearside::store
