#include "formats/block/change_order.h"

#include <algorithm>

#include "io/base/error.h"

namespace diskport {

ChangeOrder::Client::Client(ChangeOrder& order, std::function<uint64_t()> arrived,
                            uint64_t position)
    : order_(order), arrived_(std::move(arrived)), started_(position) {
  const std::lock_guard lock(order_.mutex_);
  number_ = order_.next_client_++;
  for (Client* older : order_.clients_) {
    const uint64_t end = older->arrived_();
    if (end <= older->started_ || (older->has_marks_ && end <= older->marks_.back().position))
      continue;
    order_.held_newcomers_.insert(number_);
    older->marks_.push_back({end, number_, order_.forgotten_changes_ + order_.changes_.size()});
    older->has_marks_ = order_.has_holds_ = true;
  }
  entry_ = order_.clients_.insert(order_.clients_.end(), this);
}

ChangeOrder::Client::~Client() {
  const std::lock_guard lock(order_.mutex_);
  order_.clients_.erase(entry_);
  for (const Mark& mark : marks_) order_.drop_hold(mark);
}

void ChangeOrder::Client::advance_to(uint64_t position) {
  started_ = position;
  if (!has_marks_) return;
  const std::lock_guard lock(order_.mutex_);
  for (; !marks_.empty() && marks_.front().position <= position; marks_.pop_front())
    order_.drop_hold(marks_.front());
  has_marks_ = !marks_.empty();
}

std::optional<ChangeOrder::Mark> ChangeOrder::Client::hold_mark(uint64_t position) {
  if (!has_marks_) return std::nullopt;
  const std::lock_guard lock(order_.mutex_);
  const auto mark = std::ranges::lower_bound(marks_, position, {}, &Mark::position);
  if (mark == marks_.end()) return std::nullopt;
  order_.held_newcomers_.insert(mark->newcomer);
  return *mark;
}

void ChangeOrder::drop_hold(const Mark& mark) {
  held_newcomers_.erase(held_newcomers_.find(mark.newcomer));
  has_holds_ = !held_newcomers_.empty();
  if (has_holds_) return;
  forgotten_changes_ += changes_.size();
  changes_.clear();
}

void ChangeOrder::remember(Change change) {
  const std::lock_guard lock(mutex_);
  if (held_newcomers_.empty() || change.client < *held_newcomers_.begin()) return;
  changes_.push_back(change);
  if (changes_.size() <= kMaxRemembered) return;
  changes_.pop_front();
  ++forgotten_changes_;
}

ChangeOrder::Ranges ChangeOrder::not_overtaken(Range range, const Mark& mark) {
  std::unique_lock lock(mutex_);
  const bool is_known = mark.first_change >= forgotten_changes_;
  std::vector<Range> newer;
  for (const Change& change : changes_) {
    if (change.client >= mark.newcomer && change.range.begin < range.end &&
        range.begin < change.range.end)
      newer.push_back(change.range);
  }
  drop_hold(mark);
  lock.unlock();
  if (!is_known) {
    fail(EIO, "it has waited while newer clients made over {} changes, which it might undo",
         kMaxRemembered);
  }
  std::ranges::sort(newer, {}, &Range::begin);
  Ranges parts;
  for (const Range& changed : newer) {
    if (range.begin < changed.begin) parts.push_back({range.begin, changed.begin});
    range.begin = std::max(range.begin, changed.end);
  }
  if (range.begin < range.end) parts.push_back(range);
  return parts;
}

}  // namespace diskport
