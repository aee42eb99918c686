// Compiles the part of fmt that is otherwise in its shared library. That library has another name
// in each release of Debian, so a package that linked it would install on only one of them. fmt's
// header-only mode would do too, but it adds seconds to the compilation of every file.
#include <fmt/format-inl.h>

#include <locale>

// fmt's headers only declare these templates, and leave their instances to the library.
namespace fmt::detail {

template auto dragonbox::to_decimal(float) noexcept -> dragonbox::decimal_fp<float>;
template auto dragonbox::to_decimal(double) noexcept -> dragonbox::decimal_fp<double>;
template auto decimal_point_impl(locale_ref) -> char;
template auto thousands_sep_impl(locale_ref) -> thousands_sep_result<char>;
template auto locale_ref::get<std::locale>() const -> std::locale;
#if FMT_VERSION >= 100000
template void vformat_to(buffer<char>&, string_view, format_args, locale_ref);
#endif

}  // namespace fmt::detail
