#include "formats/block/change_order.h"

#include <algorithm>
#include <boost/icl/interval_map.hpp>

#include "io/base/error.h"

namespace diskport {

// The latest epoch in which each byte has been changed.
class ChangeOrder::History {
 public:
  // No epoch up to `oldest_held` is asked about any longer.
  void add(Range range, Epoch epoch, Epoch oldest_held) {
    exact_ += std::pair(interval_of(range), epoch);
    if (exact_.iterative_size() > kMaxRemembered) shrink(oldest_held);
  }

  Ranges unchanged_since(Range range, Epoch epoch) const {
    const auto is_later = [&](const auto& change) { return change.second > epoch; };
    if (const auto [first, last] = rough_.equal_range(interval_of(range));
        std::any_of(first, last, is_later)) {
      fail(EIO, "it has waited while other connections made too many changes that it might undo");
    }
    Ranges parts;
    for (auto [change, last] = exact_.equal_range(interval_of(range)); change != last; ++change) {
      if (!is_later(*change)) continue;
      const GuestOffset begin(change->first.lower());
      if (range.begin < begin) parts.push_back({range.begin, begin});
      range.begin = GuestOffset(change->first.upper());
    }
    if (range.begin < range.end) parts.push_back(range);
    return parts;
  }

 private:
  using Interval = boost::icl::right_open_interval<uint64_t>;
  using Map =
      boost::icl::interval_map<uint64_t, Epoch, boost::icl::partial_absorber, std::less,
                               boost::icl::inplace_max, boost::icl::inter_section, Interval>;

  static Interval interval_of(Range range) { return {range.begin.value(), range.end.value()}; }

  // Gives up the exact ranges of the older half, for which only a request that has waited very long
  // can ask. Each rough range covers several of those, and the gaps between them.
  void shrink(Epoch oldest_held) {
    constexpr size_t kJoinedRanges = 8;
    std::vector<Epoch> epochs;
    for (const auto& change : exact_) epochs.push_back(change.second);
    const auto median = epochs.begin() + (std::ssize(epochs) / 2);
    std::ranges::nth_element(epochs, median);
    Map older = std::exchange(rough_, {});
    for (const auto& change : std::exchange(exact_, {}))
      (change.second <= *median ? older : exact_) += change;
    size_t count = 0;
    uint64_t begin = 0;
    for (const auto& [interval, epoch] : older) {
      if (epoch <= oldest_held) continue;
      if (count++ % kJoinedRanges == 0) begin = interval.lower();
      rough_ += std::pair(Interval(begin, interval.upper()), epoch);
    }
  }

  Map exact_;
  Map rough_;
};

ChangeOrder::ChangeOrder() = default;
ChangeOrder::~ChangeOrder() = default;

void ChangeOrder::end_epoch(Marking marking) {
  bool has_marked = false;
  for (Client* client : clients_) {
    if (marking == Marking::kStalledClients && !client->is_stalled_) continue;
    const uint64_t end = client->arrived_();
    if (end <= client->started_ || (client->has_marks_ && end <= client->marks_.back().position))
      continue;
    held_epochs_.insert(epoch_);
    client->marks_.push_back({end, epoch_});
    has_marked = client->has_marks_ = has_holds_ = true;
  }
  if (has_marked) ++epoch_;
}

void ChangeOrder::drop_hold(Epoch epoch) {
  held_epochs_.erase(held_epochs_.find(epoch));
  has_holds_ = !held_epochs_.empty();
  if (!has_holds_) history_.reset();
}

void ChangeOrder::remember(Range range, Epoch epoch) {
  const std::lock_guard lock(mutex_);
  if (held_epochs_.empty() || epoch <= *held_epochs_.begin()) return;
  if (!history_) history_ = std::make_unique<History>();
  history_->add(range, epoch, *held_epochs_.begin());
}

ChangeOrder::Ranges ChangeOrder::not_overtaken(Range range, Epoch epoch) {
  const std::lock_guard lock(mutex_);
  Ranges parts(1, range);
  try {
    if (history_) parts = history_->unchanged_since(range, epoch);
  } catch (...) {
    drop_hold(epoch);
    throw;
  }
  drop_hold(epoch);
  return parts;
}

ChangeOrder::Client::Client(ChangeOrder& order, std::function<uint64_t()> arrived,
                            uint64_t position)
    : order_(order), arrived_(std::move(arrived)), started_(position) {
  const std::lock_guard lock(order_.mutex_);
  order_.end_epoch(Marking::kAllClients);
  entry_ = order_.clients_.insert(order_.clients_.end(), this);
  ++order_.client_count_;
}

ChangeOrder::Client::~Client() {
  const std::lock_guard lock(order_.mutex_);
  --order_.client_count_;
  order_.clients_.erase(entry_);
  for (const Mark& mark : marks_) order_.drop_hold(mark.epoch);
}

void ChangeOrder::Client::advance_to(uint64_t position) {
  started_ = position;
  if (!has_marks_) return;
  const std::lock_guard lock(order_.mutex_);
  for (; !marks_.empty() && marks_.front().position <= position; marks_.pop_front())
    order_.drop_hold(marks_.front().epoch);
  has_marks_ = !marks_.empty();
}

Task<> ChangeOrder::Client::stall(Task<> wait) {
  is_stalled_ = true;
  ++order_.stalled_count_;
  std::exception_ptr failure = co_await failure_of(std::move(wait));
  // Without a mark, what has piled up here would count as new, and would overtake the requests of
  // other stalled connections.
  try {
    if (order_.client_count_ > 1) {
      const std::lock_guard lock(order_.mutex_);
      order_.end_epoch(Marking::kStalledClients);
    }
  } catch (const std::bad_alloc&) {
    failure = std::current_exception();
  }
  --order_.stalled_count_;
  is_stalled_ = false;
  if (failure) std::rethrow_exception(failure);
}

ChangeOrder::Client::Arrival ChangeOrder::Client::arrival_of(uint64_t position) {
  const bool may_overtake = order_.stalled_count_ != 0 && order_.client_count_ > 1;
  // The epoch is read first. If it has ended by then, any mark that this has put here is seen.
  if (const Epoch epoch = order_.epoch_; !may_overtake && !has_marks_) return {epoch, false};
  const std::lock_guard lock(order_.mutex_);
  if (may_overtake) order_.end_epoch(Marking::kStalledClients);
  const auto mark = std::ranges::lower_bound(marks_, position, {}, &Mark::position);
  if (mark == marks_.end()) return {order_.epoch_, false};
  order_.held_epochs_.insert(mark->epoch);
  return {mark->epoch, true};
}

}  // namespace diskport
