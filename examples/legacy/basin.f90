! Long waves in a closed basin, on a staggered grid whose size is fixed when it is compiled. Single precision.
subroutine step(h, u, v, depth, dt) bind(c)
  use iso_c_binding, only: c_float
  implicit none
  integer, parameter :: nx = 60, ny = 48
  real(c_float), parameter :: dx = 1.0 / nx, drag = 2.0
  real(c_float), intent(inout) :: h(nx, ny), u(nx + 1, ny), v(nx, ny + 1)
  real(c_float), intent(in) :: depth(nx, ny)
  real(c_float), value :: dt

  u(2:nx, :) = (1 - dt * drag) * u(2:nx, :) - dt / dx * 0.5 * (depth(2:, :) + depth(:nx - 1, :)) * (h(2:, :) - h(:nx - 1, :))
  v(:, 2:ny) = (1 - dt * drag) * v(:, 2:ny) - dt / dx * 0.5 * (depth(:, 2:) + depth(:, :ny - 1)) * (h(:, 2:) - h(:, :ny - 1))
  h = h - dt / dx * (u(2:, :) - u(:nx, :) + v(:, 2:) - v(:, :ny))
end subroutine
