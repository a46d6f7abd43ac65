! Viscous Burgers flow on [0, 1], by the Crank-Nicolson scheme and Newton's method.
! Reads the namelist /flow/ from column.in, and writes one unformatted record to column.out for each time in tout.
program column
  implicit none
  integer :: nx = 100, nsteps = 100, nout = 1, iout, i, istep, iter, m
  double precision :: nu = 0.01d0, amp = 1, shift = 0, tout(1000) = 0, t = 0, h, dx, w
  double precision, allocatable :: u(:), old(:), lo(:), di(:), up(:), r(:)
  double precision, parameter :: pi = 3.14159265358979324d0
  namelist /flow/ nx, nsteps, nu, amp, shift, nout, tout

  open (10, file='column.in', status='old')
  read (10, nml=flow)
  if (nu <= 0) error stop 'nu must be positive'
  allocate (u(0:nx), old(nx - 1), lo(nx - 1), di(nx - 1), up(nx - 1), r(nx - 1))
  dx = 1d0/nx
  u = [(amp*sin(2*pi*i*dx) + shift*sin(pi*i*dx), i=0, nx)]
  u(nx) = 0

  open (11, file='column.out', form='unformatted', status='replace')
  do iout = 1, nout
    m = ceiling(nsteps*(tout(iout) - t)/tout(nout))
    h = (tout(iout) - t)/max(m, 1)/2
    do istep = 1, m
      old = u(1:nx - 1) + h*rate()
      do iter = 1, 30
        r = old - u(1:nx - 1) + h*rate()
        do i = 1, nx - 1
          lo(i) = -h*(nu/dx**2 + u(i - 1)/(2*dx))
          di(i) = 1 + h*2*nu/dx**2
          up(i) = -h*(nu/dx**2 - u(i + 1)/(2*dx))
        end do
        do i = 2, nx - 1
          w = lo(i)/di(i - 1)
          di(i) = di(i) - w*up(i - 1)
          r(i) = r(i) - w*r(i - 1)
        end do
        r(nx - 1) = r(nx - 1)/di(nx - 1)
        do i = nx - 2, 1, -1
          r(i) = (r(i) - up(i)*r(i + 1))/di(i)
        end do
        u(1:nx - 1) = u(1:nx - 1) + r
        if (maxval(abs(r)) < 1d-10) exit
      end do
      if (iter > 30) error stop 'Newton did not converge'
    end do
    t = tout(iout)
    write (11) u
  end do
contains
  function rate()
    double precision :: rate(nx - 1)
    rate = nu*(u(2:nx) - 2*u(1:nx - 1) + u(0:nx - 2))/dx**2 - (u(2:nx)**2 - u(0:nx - 2)**2)/(4*dx)
  end function rate
end program column
